"""The Stein operator, and the features that it acts on."""
