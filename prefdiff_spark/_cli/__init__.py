"""The jobs: settings, a session, reading, the library, and publishing."""
