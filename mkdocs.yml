site_name: mpcd
site_dir: build/manual
hooks: [tests/docs/theme/hooks.py]
plugins: [search, offline]
extra_css: [assets/katex.css, assets/manual.css]
extra_javascript: [assets/mermaid.js, assets/katex.js, assets/equations.js]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]

theme:
  name: material
  font: false  # or pages would fetch one
  icon: {logo: material/water}
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - {name: mermaid, class: mermaid, format: !!python/name:pymdownx.superfences.fence_code_format ""}

nav:
  - Home: index.md
  - Tutorials:
      - start/modeller.md
      - start/engineer.md
      - start/operator.md
      - start/contributor.md
  - How to:
      - Model:
          - your-network.md
          - placement.md
          - backtest.md
          - hindcast.md
          - forecast.md
          - tables.md
          - python.md
      - Connect:
          - install.md
          - commissioning.md
          - plc.md
          - fleet.md
      - Operate:
          - console.md
          - alarms.md
      - contributing.md
  - Reference:
      - glossary.md
      - reference/commands.md
      - site-file.md
      - files.md
      - reference/tags.md
      - handover.md
      - operation.md
      - reference/alarms.md
      - monitoring.md
      - reference/metrics.md
      - run-log.md
      - reference/python.md
      - reference/modules.md
      - results.md
  - Explanation:
      - method.md
      - equations.md
      - feedback.md
      - guard.md
      - equipment.md
      - architecture.md
