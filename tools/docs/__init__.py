"""The manual as a site that needs no network. CONTRIBUTING.md describes its pages' blocks."""
