"""The one loop, with what comes before it and after."""
