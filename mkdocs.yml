site_name: lagcurve
theme: readthedocs
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^(open|query)$"]
            docstring_options:
              warn_unknown_params: false
nav:
  - index.md
  - Tutorials:
      - tutorials/first-analysis.md
      - tutorials/records.md
      - tutorials/claims.md
  - Guides:
      - guides/data.md
      - guides/policies.md
      - guides/target-trials.md
      - guides/survival.md
      - guides/outcomes.md
      - guides/subgroups.md
      - guides/codes.md
      - guides/long-follow-up.md
      - guides/learners.md
      - guides/checks.md
      - guides/report.md
      - guides/large-data.md
      - guides/from-lmtp.md
  - Reference:
      - reference/method.md
      - reference/weights.md
      - reference/built-in-learners.md
      - reference/api.md
      - reference/command-line.md
      - reference/files.md
      - reference/periods.md
      - reference/coded-records.md
      - reference/rules.md
      - reference/combinations.md
      - reference/saved-fits.md
  - Evidence:
      - evidence/accuracy.md
      - evidence/questions.md
      - evidence/weights.md
      - evidence/records.md
      - evidence/paper.md
      - evidence/other-packages.md
      - evidence/performance.md
  - contributing.md
