"""What a solver is, and what runs its tasks: executors, stored records and the memory cap."""
