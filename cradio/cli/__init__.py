"""The commands, one a file. They parse and print, and import the work only when called."""
