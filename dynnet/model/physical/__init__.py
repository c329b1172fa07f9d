"""Networks of physical components: their description and their equations."""
