# isort: split
# Not public: for the other packages of optctl.
from ._server import Server as Server
from ._session import Session as Session
