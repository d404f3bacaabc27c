"""One file an entry point: arguments in, a result out."""
