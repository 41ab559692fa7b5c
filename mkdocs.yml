site_name: gec_jax
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Guide: index.md
  - Topics:
      - model.md
      - policies.md
      - catalogues.md
      - radio.md
      - networks.md
      - later-requests.md
      - replay.md
      - tuning.md
      - files.md
      - logs.md
      - batch-runs.md
      - statistics.md
      - performance.md
      - paper.md
      - theory.md
  - Python:
      - api.md
      - reference.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # The commands' signatures are made from their settings at run time.
            force_inspection: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: public
            heading_level: 2
            separate_signature: true
            show_root_heading: true
            show_source: false
