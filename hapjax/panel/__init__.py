"""Reference panels: nested blocks of classes, and their index file."""
