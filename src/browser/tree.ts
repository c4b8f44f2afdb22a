/** Handles the buttons that expand or collapse a whole JSON tree. */
import { all, find } from './dom.js';

for (const button of all('[data-open]')) {
  button.addEventListener('click', () => {
    for (const [at, branch] of all<HTMLDetailsElement>('.tree details').entries())
      branch.open = at === 0 || button.dataset.open === 'all';
  });
}
find('.tools').hidden = false;
