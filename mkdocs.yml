site_name: optctl
site_description: Control under constraints
use_directory_urls: false  # so that the built pages also open from a disk
exclude_docs: "*.py*"
extra_css: [style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.tabs, navigation.sections, navigation.footer, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - admonition
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false}
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - index.md
      - tutorial.md
      - glossary.md
  - Guides:
      - identification.md
      - fitting.md
      - choosing.md
      - designer.md
      - new-limit.md
      - nonlinear.md
      - explicit-or-qp.md
      - setpoints.md
      - robustness.md
      - c-export.md
      - fmu.md
      - from-matlab.md
      - laws.md
  - Notebooks:
      - notebooks/sets_in_pictures.md
      - notebooks/governor_for_a_new_limit.md
      - notebooks/explicit_against_qp.md
      - notebooks/setpoint_table.md
      - notebooks/hybrid.md
      - notebooks/fuel_processor.md
      - notebooks/gas_conditioning.md
  - Reference:
      - command-line.md
      - design-files.md
      - limits.md
      - file-formats.md
      - simulation.md
      - analysis.md
      - architecture.md
  - Theory:
      - Controllers:
          - governors.md
          - mpc.md
          - nonlinear-mpc.md
          - explicit-mpc.md
          - imc.md
          - lqg-and-pid.md
          - exact-linearization.md
          - optimal-bound.md
      - Sets:
          - polytopes.md
          - admissible-sets.md
          - invariant-sets.md
  - Plants and results:
      - plants/fuel-cell.md
      - plants/air-path.md
      - plants/hybrid.md
      - plants/fuel-processor.md
      - plants/gas-conditioning.md
      - results.md
      - speed.md
  - API:
      - api/core.md
      - api/linear.md
      - api/sets.md
      - api/plants.md
      - api/simulation.md
      - api/feedback.md
      - api/mpc.md
      - api/governors.md
      - api/laws.md
      - api/offline.md
      - api/files.md
      - api/studies.md
