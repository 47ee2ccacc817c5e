"""What is asked: measures, supports and costs, validated once and then immutable."""
