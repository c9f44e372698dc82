"""What a deformed phantom gives to other tools: masks, meshes, a displacement field, errors."""
