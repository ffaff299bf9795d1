"""The formula language: from text and a frame to a design, with its names and terms."""
