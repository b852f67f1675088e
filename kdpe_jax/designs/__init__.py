"""Study designs. Each says which links its study has, and none imports another."""
