site_name: jointva
site_description: Joint models of repeated measurements and times to events

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Home: index.md
  - Getting started:
      - installing.md
      - tutorial.md
      - trial.md
      - register.md
      - from-r.md
  - Models:
      - data.md
      - time.md
      - formulas.md
      - links.md
      - extensions.md
      - illness-death.md
      - large-data.md
  - Using a fit:
      - inference.md
      - contrasts.md
      - standardisation.md
      - imputation.md
      - prediction.md
      - accuracy.md
      - checking.md
      - plots.md
      - simulation.md
      - power.md
      - saving.md
  - Reference:
      - api.md
      - method.md
      - validation.md
      - performance.md
      - architecture.md

exclude_docs: "*.py"

validation:
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
