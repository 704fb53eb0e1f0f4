site_name: numpyro_smc
site_description: Sequential Monte Carlo for NumPyro
docs_dir: ../docs
site_dir: ../build/site
use_directory_urls: false
nav:
  - Home:
      - Overview: index.md
      - installation.md
      - gallery.md
  - Tutorials:
      - tutorials/from_nuts.md
      - tutorials/epidemic.md
      - tutorials/checking.md
      - tutorials/modes.md
      - tutorials/tracking.md
  - How to:
      - Write a model: [models.md, rewrites.md, tracking.md]
      - Infer parameters: [mcmc.md, learning.md, evidence.md]
      - Estimate states: [choosing.md, filters.md, proposals.md, gaussian.md, discrete.md, smoothing.md]
      - Use the results: [checking.md, streaming.md, plots.md, arviz.md, warnings.md]
      - Run it: [files.md, scale.md]
  - Background:
      - mathematics.md
      - performance.md
      - architecture.md
      - The papers' tables:
          - Overview: papers/index.md
          - papers/marginal_map.md
          - papers/smoothed_map.md
          - papers/filter_comparison.md
          - papers/bearings.md
          - papers/online_parameters.md
          - papers/gaussian_proposals.md
          - papers/bates.md
          - papers/marginalized_parameters.md
          - papers/split_gaussian.md
          - papers/parameters.md
  - API:
      - api/index.md
      - api/posteriors.md
      - api/filters.md
      - api/results.md
      - api/proposals.md
      - api/learning.md
      - api/tracking.md
      - api/output.md
      - api/extend.md
theme:
  name: material
  font: false  # which would come from the network
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [style.css]
hooks: [mathml.py]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: sphinx
            docstring_section_style: list
            extensions: [docstrings.py]
            inherited_members: true
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            line_length: 100
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
