site_name: jaxhet
site_description: Fast, differentiable heterogeneous-agent macroeconomics in JAX
use_directory_urls: false # so that site/index.html opens from disk
exclude_docs: "*.py"

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.snippets: { check_paths: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks:
  - docs/mathml.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            filters: ["!^_"]
            # Equinox makes a constructor from the fields, which a reader of the source does not see.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

nav:
  - Overview: index.md
  - Start:
      - tutorial.md
      - hank.md
      - gallery.md
      - conventions.md
      - migrating.md
  - Build a model:
      - households.md
      - economies.md
      - methods.md
      - life-cycle.md
      - two-assets.md
      - discrete-choice.md
      - stages.md
      - limits-and-risk.md
      - pareto-tails.md
      - permanent-income.md
  - Use it:
      - moments.md
      - dynamics.md
      - life-cycle-dynamics.md
      - perturbation.md
      - calibration.md
      - estimation.md
      - optimal-policy.md
      - batches.md
      - compilation.md
      - plots.md
      - command-line.md
  - Look up:
      - glossary.md
      - models.md
      - combinations.md
      - failures.md
      - papers.md
      - performance.md
      - architecture.md
      - bibliography.md
  - API reference:
      - api/core.md
      - api/stages.md
      - api/moments.md
      - api/models.md
      - api/plots.md
      - api/types.md
