site_name: km2s
theme:
  name: readthedocs
  highlightjs: true
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warnings: false }
            filters: ["!^_"]
            inherited_members: [notes]
            heading_level: 3
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tutorials: [medical.md, unconfounded.md, entry.md, dynamic.md, histories.md, instrumental.md, changes-in-changes.md, groups.md, sensitivity.md, extending.md]
  - Look-up: [glossary.md, data.md, caveats.md, identification.md, censoring.md, inference.md, limits.md, algebra.md, kmte.md, upgrading.md, reference.md]
  - Evidence: [validation.md, replication.md, performance.md]
