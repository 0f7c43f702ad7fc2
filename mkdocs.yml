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
  - Your own data: your-data.md
  - Coming from R: from-r.md
  - Reference:
      - Tables: tables.md
      - Models and variation: models.md
      - Fits and components: estimation.md
      - Intervals: intervals.md
      - Study files: study-files.md
      - Dynamics: dynamics.md
      - Coexistence: coexistence.md
      - Results: results.md
      - Commands: commands.md
      - API: api.md
  - Systems:
      - systems/annual-plants.md
      - systems/caddisfly.md
      - systems/crab.md
      - systems/host-parasitoid.md
      - systems/logistic.md
      - systems/lotka-volterra.md
      - systems/periphyton.md
  - The three uses:
      - Add a system: plugins.md
      - Compare systems: comparing.md
      - Embed: embedding.md
  - The project:
      - Validation: validation.md
      - Performance: performance.md
      - Architecture: architecture.md
