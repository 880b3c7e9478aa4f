"""The residual method: one network u(t, x), trained on its equation along paths."""
