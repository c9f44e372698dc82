"""Exports a deformed phantom for other tools: masks, meshes, a displacement field and scores."""
