site_name: sparta-gpu
site_description: Recover a signal or an image from magnitudes alone
strict: true
use_directory_urls: false # so that the built site can be opened from disk

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: /figures/NOTICES.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - install.md
      - getting-started.md
      - examples.md
      - gallery.md
  - Guides:
      - matrices.md
      - imaging.md
      - holograms.md
      - diffraction.md
      - ptychography.md
      - fourier-ptychography.md
      - pupils.md
  - Your data:
      - conventions.md
      - statuses.md
      - cameras.md
      - priors.md
      - files.md
      - command-line.md
  - Scaling up:
      - batches.md
      - large-problems.md
      - gpu.md
      - array-libraries.md
  - Background:
      - methods.md
      - verdict.md
      - benchmarks.md
      - architecture.md
  - reference.md
