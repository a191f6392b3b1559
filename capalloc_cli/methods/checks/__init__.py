"""What a plan's banks do beyond losses and voltage."""
