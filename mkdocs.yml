site_name: hapjax
site_description: Haplotype models in JAX
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    primary: teal

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            show_symbol_type_heading: true
            filters: ["!^_"]

nav:
  - index.md
  - Tutorials:
      - tutorial-library.md
      - tutorial-commands.md
  - Guides:
      - imputation.md
      - low-coverage.md
      - low-coverage.md
      - phasing.md
      - reads.md
      - ancestry.md
      - li-stephens.md
      - surface.md
      - threading.md
      - vmm.md
      - scale.md
      - jax.md
      - gpu.md
      - migrating.md
  - Methods:
      - methods/li-stephens.md
      - methods/imputation.md
      - methods/low-coverage.md
      - methods/phasing.md
      - methods/ancestry.md
      - methods/scale.md
      - methods/reads.md
      - methods/surface.md
      - methods/threading.md
      - methods/vmm.md
  - Evidence:
      - benchmarks.md
      - papers.md
  - Reference:
      - commands.md
      - reference/options.md
      - reference/python.md
      - formats.md
      - limits.md
      - architecture.md
