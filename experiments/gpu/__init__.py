"""The first measurements on a GPU. Each part takes under ten minutes, and needs no network."""
