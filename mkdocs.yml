site_name: lrbench
use_directory_urls: false # so that the site opens from the disk
theme:
  font: false
  features: [content.code.copy, navigation.sections]
docs_dir: build/manual # gathered by scripts/manual.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
markdown_extensions: [tables, pymdownx.superfences, toc]
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - A ratio of your own samples: [own-data.md, files.md, verdict.md, uncertainty.md, auto.md, training.md]
  - A weighted mean: [weigh.md, weigh-accuracy.md]
  - A measurement: [measure.md, measure-accuracy.md]
  - The benchmark:
      - benchmark.md
      - leaderboard.md
      - studies.md
      - jets.md
      - pipeline.md
      - performance.md
      - regressions.md
      - report.md
      - The published report: reports/paper/index.md
  - Reference: [python.md, api.md, cli.md, formats.md, architecture.md]
