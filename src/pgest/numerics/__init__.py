"""Array code that the models share. It knows nothing of files, specs or the console."""
