"""The live page: `waterfall` and `figures` gather, `frame` packs, and `site` serves."""
