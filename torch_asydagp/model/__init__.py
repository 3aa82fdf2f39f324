"""One model as one vector: its layout, tiles, regions, wrapped optimizer and checkpoint."""
