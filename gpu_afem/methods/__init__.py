"""The discretisations, one file each. The adaptive loop sees them only as a `Method`."""
