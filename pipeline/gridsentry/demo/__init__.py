"""The whole story on a simulated grid."""
