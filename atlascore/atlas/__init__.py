"""What is in an atlas (`stored`), and how it is put together (`assembly`)."""
