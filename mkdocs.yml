# `make docs` builds this into site/. tools/site_pages.py adds the pages that are not files in docs/.
site_name: flower-ota
site_description: Multi-task over-the-air federated learning in cell-free massive MIMO, on Flower
strict: true
use_directory_urls: false  # the site then opens from a disk too
hooks: [tools/site_pages.py]
watch: [README.md, CONTRIBUTING.md, flower_ota]

theme:
  name: material
  font: false  # the theme would fetch its fonts from another host
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]

# A page of docs/ that is not listed here goes under "More".
nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - Notebook: repository/examples/own_design.ipynb.md
  - How-to guides:
      - running.md
      - figures.md
      - extending.md
      - own-task.md
      - own-flower-app.md
      - channels.md
      - deployment.md
  - Explanations:
      - concepts.md
      - model.md
      - costs.md
      - ofdm.md
      - digital-aircomp.md
      - privacy.md
      - own-code.md
  - Findings:
      - reproduction.md
      - beyond-the-paper.md
      - baselines.md
      - experiments.md
      - performance.md
  - Reference:
      - glossary.md
      - configuration.md
      - results.md
      - api.md
      - upgrading.md
      - contributing.md

validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 1
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]
