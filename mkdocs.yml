site_name: torchcp
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - start.md
  - Filling gaps: [completion.md, kinds.md, tables.md, places.md, forecasts.md, command-line.md]
  - Factors: [models.md, trust.md, decompositions.md, coupled.md, data.md]
  - Deep learning: [layer.md, pytorch.md, lightning.md, gpu.md, distributed.md]
  - Recommending: [clicks.md, recommenders.md]
  - Look-up: [api.md, reference.md, benchmarks.md, architecture.md]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - tables
  - pymdownx.superfences:
      custom_fences:
        - {name: mermaid, class: mermaid, format: !!python/name:pymdownx.superfences.fence_code_format ""}
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$"]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
