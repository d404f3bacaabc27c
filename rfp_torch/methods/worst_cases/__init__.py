"""One x against its worst cases, which follow it as it descends."""
