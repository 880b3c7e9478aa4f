"""Operations and checks on tensors that every layer above may use."""
