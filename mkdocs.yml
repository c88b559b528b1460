site_name: emsde
site_description: Stochastic differential equations with discontinuous drift and degenerate noise
site_dir: build/site
strict: true
# With plain file names, the site also opens straight from the disk.
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    primary: blue grey

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/hooks.py:ExamplesAsCode"]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false, returns_multiple_items: false}

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - migrating.md
      - models.md
  - Recipes:
      - recipes/insurance.md
      - dividends.md
      - recipes/fitting.md
      - recipes/finance.md
      - recipes/control.md
      - recipes/neuroscience.md
      - recipes/geometry.md
      - recipes/layers.md
      - recipes/numerical-analysis.md
  - Methods:
      - answers.md
      - gradients.md
      - distributions.md
      - rare-events.md
      - likelihoods.md
      - estimators.md
      - events.md
      - rough-noise.md
      - schemes.md
      - own-schemes.md
      - transformation.md
      - noise.md
  - Reference:
      - reference.md
      - api.md
      - embedding.md
      - limits.md
      - benchmarks.md
      - changelog.md
  - Development:
      - contributing.md
      - architecture.md
