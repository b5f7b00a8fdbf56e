site_name: torch-vrhalpern
site_description: Min-max training in PyTorch with the variance-reduced Halpern iteration
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # so that no page loads anything from elsewhere
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
extra_css: [site/extra.css]
exclude_docs: |
  site/*.py
  __pycache__/
hooks: [docs/site/hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, examples, torch_vrhalpern]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            members_order: source

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Start here:
      - index.md
      - choosing.md
      - Examples: examples/index.md
  - Guides:
      - Optimizers: [swapping.md, closures.md, tensorboard.md, distributed.md]
      - Games: [algorithm-1.md, games.md, constraints.md, solving.md]
      - Trainers: [gans.md, trainers.md, data.md, own-networks.md, models.md, robust.md, tables.md]
  - Methods:
      - methods/paper.md
      - methods/reproduction.md
      - methods/extensions.md
      - methods/solvers.md
      - methods/recipes.md
  - Benchmarks:
      - benchmarks/README.md
      - benchmarks/gans.md
      - benchmarks/zoo.md
      - benchmarks/colour.md
      - benchmarks/untuned.md
      - benchmarks/curves.md
      - benchmarks/models.md
      - benchmarks/robust.md
      - benchmarks/tables.md
      - benchmarks/convex.md
      - benchmarks/cost.md
  - Reference:
      - reference/api.md
      - reference/optimizers.md
      - reference/library.md
      - reference/recipes.md
      - reference/commands.md
      - reference/scores.md
      - reference/tags.md
      - reference/memory.md
      - reference/formats.md
      - CHANGELOG.md
      - CONTRIBUTING.md
      - reference/architecture.md
not_in_nav: |
  /examples/
  /source/
