site_name: admbpy
site_description: AD Model Builder's way of working, in Python on JAX
use_directory_urls: false  # so that the built pages open straight from a folder
exclude_docs: /tooling/
watch: [admbpy, README.md, CONTRIBUTING.md, data/README.md]

theme:
  name: material
  font: false  # the reader's own fonts: a page loads nothing from another host
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [style.css]

validation:  # with --strict, a warning fails the build
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

hooks:
  - docs/tooling/outside_pages.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false  # a result that is described in several lines is still one result
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Starting:
      - Installing: installing.md
      - Tutorial: tutorial.md
      - Gallery: gallery.md
      - Porting from ADMB and TMB: porting.md
      - What a template may contain: templates.md
  - Writing a model:
      - Model files: model-files.md
      - Likelihoods: likelihoods.md
      - Random effects: random-effects.md
      - Data files: data-files.md
  - Fitting it:
      - Command line and Python: command-line.md
      - Failed fits: failed-fits.md
      - Prediction: prediction.md
      - Figures: figures.md
      - Output formats: file-formats.md
  - Uncertainty:
      - Profiles, resampling and MCMC: uncertainty.md
      - GPUs and clusters: gpu-and-clusters.md
  - Built-in models:
      - Growth: growth.md
      - Attrition: attrition.md
      - Spatial: spatial.md
      - Example data: example-data.md
  - Fisheries methods:
      - Movement, abundance and matched samples: tag-methods.md
      - XSA: xsa.md
      - From growth to advice: ageing-bias.md
  - API reference:
      - Fitting and results: reference/fitting.md
      - The model object: reference/model.md
      - Distributions: reference/distributions.md
      - Mathematical helpers: reference/maths.md
      - Fisheries: reference/fisheries.md
  - Maintaining:
      - Contributing: contributing.md
      - Architecture: architecture.md
      - Benchmarks: benchmarks.md
