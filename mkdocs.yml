site_name: scale-transition
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., plugins, registry]
          options:
            preload_modules: [stt_core, stt_methods, stt_registry]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            extensions: [tools/attrs_signatures.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start: index.md
  - The theory: theory.md
  - A real study: portal.md
  - Your own data: your-data.md
  - Monitoring data: monitoring.md
  - Coming from R: from-r.md
  - Which method suits which survey: intervals.md
  - Statistical methods: methods.md
  - Questions:
      - Dynamics: dynamics.md
      - Curves and groups: groups.md
      - Landscapes: landscapes.md
      - Coexistence: coexistence.md
      - Sweeps: sweeps.md
      - Planning a survey: planning.md
  - Reference:
      - Tables: tables.md
      - Models and variation: models.md
      - Fits and components: estimation.md
      - Study files: study-files.md
      - Keys of a study file: keys.md
      - Results: results.md
      - Commands: commands.md
      - API: api.md
      - Toolkits: toolkit.md
      - References: references.md
  - Systems:
      - systems/annual-plants.md
      - systems/caddisfly.md
      - systems/crab.md
      - systems/host-parasitoid.md
      - systems/logistic.md
      - systems/lotka-volterra.md
      - systems/periphyton.md
  - The three uses:
      - Add a system or a question: plugins.md
      - Compare systems: comparing.md
      - Embed: embedding.md
  - The project:
      - Validation: validation.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Design decisions: decisions.md
