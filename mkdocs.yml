site_name: isi_lightning
site_dir: build/site
exclude_docs: "*.py\n__pycache__/"
use_directory_urls: false # so that the pages open from disk
hooks: [docs/site_hooks.py]
theme:
  name: material
  font: false # fonts would be fetched from the network
  features: [navigation.sections, content.code.copy]
extra:
  generator: false
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # as GitHub's
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Start: [tutorial.md, from-msm.md, glossary.md]
  - Data: [inputs.md, features.md, states.md]
  - Fit: [commands.md, found-states.md, sampling.md, lightning.md, clusters.md, plugins.md]
  - Results: [trust.md, checks.md, export.md, sharing.md]
  - Reference: [equations.md, method.md, api.md, systems.md, benchmarks.md, code.md]
