site_name: dynnet
strict: true
use_directory_urls: false

theme:
  name: readthedocs
  # It would be fetched from elsewhere, and the site should work offline.
  highlightjs: false
extra_css: [site.css]

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-model.md
      - tutorials/experiment.md
      - tutorials/unknown-graph.md
      - tutorials/heat-loss.md
      - tutorials/feedback.md
  - Concepts:
      - concepts.md
  - Look-up:
      - declaring.md
      - planning.md
      - data.md
      - identifying.md
      - graph.md
      - physical.md
      - validating.md
      - using.md
      - plots.md
      - files.md
      - warnings.md
      - api.md
  - Background:
      - method.md
      - figures.md
      - architecture.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "!^(blocks|table|of|checked|clocked|points|with_covariances?|joint_covariance)$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
