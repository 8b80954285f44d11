site_name: mmac
strict: true
theme: {name: readthedocs, highlightjs: false}
hooks: [scripts/manual.py]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., distributed]
          options: {show_root_heading: true, show_source: false, heading_level: 3, members_order: source}
nav:
  - Overview: index.md
  - Tutorials:
      - tutorial-guard.md
      - tutorial-study.md
  - Guides:
      - guarding.md
      - studies.md
      - tuning.md
      - reviewing.md
      - extending.md
      - clusters.md
  - Methods:
      - guard.md
      - method.md
      - rivals.md
  - Measurements:
      - results.md
      - performance.md
  - Reference:
      - api.md
      - commands.md
      - architecture.md
