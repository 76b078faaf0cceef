site_name: bluesky-tes
site_description: Photon numbers, time tags and correlations from optical transition-edge sensors
use_directory_urls: false # The site then also works from a folder, without a server.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [style.css]

theme:
  name: material
  font: false # Pages fetch nothing from elsewhere.
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Home: index.md
  - First steps:
      - Tutorial: tutorial.md
      - Notebook: notebook.md
  - Guides:
      - Connecting a bench: bench.md
      - Running experiments: querying.md
      - At a facility: facility.md
      - Analysing files: files.md
      - Reading traces: reading.md
      - Pulsed light: flashes.md
      - Statistics: statistics.md
      - The simulator: simulator.md
  - Methods:
      - The weighted method: method.md
      - The paper's method: paper-method.md
      - The equations: equations.md
      - Benchmarks: benchmarks.md
  - Reference:
      - bluesky_tes: api/bluesky_tes.md
      - bluesky_tes.devices: api/devices.md
      - bluesky_tes.plans: api/plans.md
      - bluesky_tes.callbacks: api/callbacks.md
      - bluesky_tes.sim: api/sim.md
      - Streams of a run: streams.md
      - File formats: file-formats.md
  - Development:
      - Contributing: contributing.md
      - Map of the code: code-map.md
      - Adding a format: adding-a-format.md
      - Changelog: changelog.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # As on GitHub.

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # A driver also explains the keywords that it hands to its base class.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            extensions: ["docs/hooks.py:OneNameAnEntry"]
            filters: ["!^_", "^_(acquire|set_up|disarm|example)$"]
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
