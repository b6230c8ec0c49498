"""The direct inversion of wave images, which needs no mesh and no start."""
