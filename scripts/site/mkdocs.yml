# The manual as a site. `scripts/docs` builds it.
site_name: dcg-net
docs_dir: ../../docs
site_dir: ../../build/site
strict: true
use_directory_urls: false  # so that the pages also open as files

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - control.md
      - optimization.md
      - modeling.md
      - api.md
      - sensors.md
      - membership.md
      - deployment.md
      - operations.md
      - contributing.md
  - Reference:
      - reference.md
      - cli.md
      - files.md
      - protocol.md
      - glossary.md
  - Explanation:
      - methods.md
      - faults.md
      - security.md
      - performance.md
      - paper.md
      - architecture.md
not_in_nav: /repository/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would come from the internet
  features: [navigation.sections, navigation.footer, content.code.copy, toc.follow]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as a forge makes, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

hooks: [hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
