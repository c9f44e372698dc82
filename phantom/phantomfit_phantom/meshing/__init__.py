"""Turns a mask into a tetrahedral mesh. The same mask always gives the same mesh."""
