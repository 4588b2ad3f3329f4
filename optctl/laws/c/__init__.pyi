# isort: split
# Not public: for the other packages of optctl.
from ._function import print_kernel as print_kernel
from ._module import Module as Module
from ._text import comment_text as comment_text
from ._text import initializer as initializer
