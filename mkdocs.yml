site_name: scale-transition
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start: index.md
  - The theory: theory.md
  - Analyse your data:
      - Your own data: your-data.md
      - Coming from R: from-r.md
      - A real study: portal.md
      - Monitoring data: monitoring.md
      - Intervals: intervals.md
  - The three uses:
      - Add a system or a question: plugins.md
      - Compare systems: comparing.md
      - Embed: embedding.md
  - Further questions:
      - Dynamics: dynamics.md
      - Curves and groups: groups.md
      - Landscapes: landscapes.md
      - Coexistence: coexistence.md
      - Sweeps: sweeps.md
      - Rasters: rasters.md
      - Planning a survey: planning.md
  - Reference:
      - Tables: tables.md
      - Models and variation: models.md
      - Study files: study-files.md
      - Keys of a study file: keys.md
      - Results: results.md
      - Fits and components: estimation.md
      - Statistical methods: methods.md
      - References: references.md
      - Commands: commands.md
      - API: api.md
      - Hooks and contracts: hooks.md
      - Toolkits: toolkit.md
  - Systems:
      - systems/annual-plants.md
      - systems/caddisfly.md
      - systems/crab.md
      - systems/host-parasitoid.md
      - systems/logistic.md
      - systems/lotka-volterra.md
      - systems/periphyton.md
  - The project:
      - Validation: validation.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Design decisions: decisions.md
