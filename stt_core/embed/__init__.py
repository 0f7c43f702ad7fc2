"""Using the package inside other frameworks: equations, BMI and grids."""
