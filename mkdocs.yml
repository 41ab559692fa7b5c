site_name: gec_jax
strict: true
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start:
      - index.md
      - planner.md
      - researcher.md
      - glossary.md
  # docs/notebooks is a link to the folder of notebooks, which are shown with their saved results.
  - Notebooks:
      - notebooks/1_exclusion.ipynb
      - notebooks/2_tuning.ipynb
      - notebooks/3_your_city.ipynb
      - notebooks/4_batch_runs.ipynb
      - notebooks/5_your_policy.ipynb
      - notebooks/6_moving_sites.ipynb
      - notebooks/7_ahead_or_lru.ipynb
  - Planning:
      - files.md
      - logs.md
      - later-requests.md
      - catalogues.md
      - plan.md
      - replay.md
  - Research:
      - model.md
      - policies.md
      - radio.md
      - networks.md
      - tuning.md
      - gradients.md
      - statistics.md
      - batch-runs.md
      - paper.md
      - theory.md
  - The package:
      - api.md
      - reference.md
      - methods.md
      - performance.md
      - architecture.md
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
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
