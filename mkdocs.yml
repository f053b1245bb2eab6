site_name: qmcpy-ais
site_description: Adaptive importance sampling and periodized lattice rules for QMCPy

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

nav:
  - Which tool: index.md
  - By problem:
      - Options and risk: options.md
      - Failure probabilities: failures.md
      - Posteriors and evidence: posteriors.md
      - Smooth integrals: smooth.md
  - Notebooks:
      - Options: notebooks/options.md
      - Value at risk: notebooks/value_at_risk.md
      - A system with a costly model: notebooks/costly_system.md
      - A hierarchical posterior: notebooks/hierarchical_posterior.md
      - Periodized lattices: notebooks/periodized_lattices.md
      - A family of your own: notebooks/own_family.md
  - Using it:
      - Reading a result: results.md
      - Densities and lattices: periodization.md
      - Comparing methods: compare.md
      - Named methods: methods.md
      - Long runs: long-runs.md
      - Coming from other code: coming-from.md
      - Changelog: changelog.md
  - What to expect:
      - How it works: how-it-works.md
      - What the interval promises: guarantees.md
      - Performance: performance.md
      - Limits: limits.md
      - The papers' examples: papers.md
  - Reference:
      - API: api.md
      - References: references.md
      - File format: format.md
      - Architecture: architecture.md

hooks: [docs/theme/notebooks.py, docs/theme/changelog.py]
exclude_docs: |
  *.jinja
  *.py
  __pycache__/
watch: [CHANGELOG.md, demos, qmcpy_ais]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - autorefs
  - mkdocstrings:
      custom_templates: docs/theme
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              # Types are in the signatures, and one result may take several lines to describe.
              returns_multiple_items: false
              returns_named_value: false
            filters:
              - "!^_"
              # QMCPy's own hooks, and methods that only the package calls.
              - "!^(f|bound_fun|dependency|dimension_at_level|spawn)$"
              - "!^(bringing_forward|is_dense|log_parts|pull_leading|rise|span)$"
              - "!^(axes|fingerprint|inverse|normal_count|periodic|steps)$"
              - "!^(log_variances|mirror|move|parse|toward|turned|warms_up|within)$"
            docstring_section_style: list
            heading_level: 3
            # Each parameter keeps to one line, which the browser wraps if it must.
            line_length: 160
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

markdown_extensions:
  - attr_list
  - footnotes
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

extra_css: [theme/extra.css]

# The reader's browser fetches this, and the build does not. Without it formulas show as TeX.
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-mml-chtml.js
