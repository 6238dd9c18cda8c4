site_name: polar-sepsis
strict: true
use_directory_urls: false  # so that the built site also opens from a folder
theme:
  name: mkdocs
  highlightjs: false  # it would be fetched from the network
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Start:
      - installing.md
      - tutorial.md
      - glossary.md
  - Guides:
      - mimic-files.md
      - reproducing.md
      - your-own-data.md
      - rules.md
      - real-study.md
      - your-own-learner.md
      - anchored.md
      - cannot-tell.md
      - explaining.md
      - transport.md
      - scheduling.md
      - deployment.md
      - privacy.md
      - upgrading.md
  - Reference:
      - settings.md
      - api.md
      - table-reference.md
      - results.md
      - verdicts.md
      - safety.md
      - cohort.md
      - cohort-reference.md
      - code.md
  - Explanation:
      - estimand.md
      - method.md
      - evaluation.md
      - baselines.md
      - synthetic-hospital.md
      - simulation.md
  - Benchmarks:
      - benchmarks-verdicts.md
      - benchmarks-learners.md
      - benchmarks-tables.md
      - benchmarks.md
