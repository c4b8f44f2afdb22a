/** Handles the buttons that expand or collapse a whole JSON tree. */
import { find, findAll } from './dom.js';

for (const button of findAll('[data-open]')) {
  button.addEventListener('click', () => {
    for (const [index, branch] of findAll<HTMLDetailsElement>('.tree details').entries())
      branch.open = index === 0 || button.dataset.open === 'all';
  });
}
find('.tools').hidden = false;
