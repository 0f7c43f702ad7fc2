"""The bundled methods. Each is a plugin, in a folder that holds all of it."""
