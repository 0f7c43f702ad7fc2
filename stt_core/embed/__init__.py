"""Using the package inside other frameworks: equations and BMI."""
