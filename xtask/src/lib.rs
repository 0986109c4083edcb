//! Runs qchest's commands and the repository's chores
