"""The trained policy's weights and trades: today, at any one state, or on a grid."""
